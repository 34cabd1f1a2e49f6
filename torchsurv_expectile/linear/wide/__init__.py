"""The fitted law for more features than events, without any p × p matrix."""
