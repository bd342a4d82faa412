"""StOpt's side of the speed comparison. See `run`."""
