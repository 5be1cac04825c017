"""File containers, whatever they hold: text, spreadsheets, MATLAB, pickles and BDF."""
