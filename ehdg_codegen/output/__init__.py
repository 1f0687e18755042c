"""All that a run writes or shows: text, tables, VTU files, figures, the report and checkpoints."""
