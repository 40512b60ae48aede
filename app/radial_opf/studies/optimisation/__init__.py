"""What `opf` and `schedule` share: the plan, the run of a method, and its description."""
