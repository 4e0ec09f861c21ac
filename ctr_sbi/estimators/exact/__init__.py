"""The likelihood of the CTR model by histogram and convolution."""
