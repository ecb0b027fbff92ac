"""The linear and global stages' loops on a GPU. Only `runtime.devices` imports this."""
