"""The two tasks that must know every kind of field: loading a saved one, and drawing one."""
