"""What it costs for a marginal to miss its masses."""
