"""The file of a saved field. Each kind of field writes and reads its own record in it."""
