"""The tables that state the equations: materials, conditions, point sources, species and the flow."""
