"""What must know every kind of field: opening a saved one, and drawing one."""
