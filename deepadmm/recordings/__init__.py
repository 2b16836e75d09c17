"""Long recordings: their baseline, the waveforms that recur in them, and their events."""
