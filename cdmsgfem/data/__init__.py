"""What the user gave, read, checked and sampled: values, coefficients and boundary parts."""
