"""``emonet.compare``: from the folders of a sweep to the table of a paper."""
