"""What cbsm can do, one feature to a module or folder. Commands and `cbsm`'s names call these."""
