"""Recordings of time by channels, in WAV, FLAC, WFDB, CSV and array files."""
