"""From raw signal to prediction: the front end, the decoder and its checkpoint."""
