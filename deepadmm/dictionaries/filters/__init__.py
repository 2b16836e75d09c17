"""The convolutional dictionary, with its convolutions, polyphase form and Gram matrix."""
