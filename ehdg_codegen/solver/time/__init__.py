"""Taking the steps of a scheme, with the loads of each."""
