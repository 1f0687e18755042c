"""The [mesh] table: where the problem holds."""
