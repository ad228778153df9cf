"""The commands, which turn settings into parts and run them. Settings go no further."""
