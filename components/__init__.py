"""The built-in devices, one file each."""
