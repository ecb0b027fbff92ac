"""`stack`: the volume that serial sections were cut from."""
