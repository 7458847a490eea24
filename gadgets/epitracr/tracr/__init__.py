"""The method. Start with `one_pass`, which states the cost; `slice_group` holds the state and the step."""
