"""The compiled data on a space, for a batch of members: sampling, coefficients, applying the form, and reading."""
