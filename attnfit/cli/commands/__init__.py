"""One file per command; each defines `command`, and the file's name is the command's."""
