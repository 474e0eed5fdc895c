"""The command line: its options, its printed text and its plots. The work is done in `jobs`."""
