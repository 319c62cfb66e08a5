"""Reading and writing the files that the command line and training use."""
