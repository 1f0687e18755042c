"""The checkpoints from which a run that was cut short can go on."""
