"""The linear and global stages' loops on a GPU. Only `pipeline.devices` imports this."""
