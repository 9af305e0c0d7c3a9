"""The command line: a file per command. Heavy libraries are imported inside the commands, to keep --help quick."""
