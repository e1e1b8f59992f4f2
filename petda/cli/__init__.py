"""The command line: one file for each command, which runs its job and prints."""
