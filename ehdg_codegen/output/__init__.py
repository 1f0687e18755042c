"""Files and pictures: tables, VTU, plots, the report and checkpoints."""
