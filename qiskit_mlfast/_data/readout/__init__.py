"""Readout calibrations: how often each bit is misread, and how well that is known."""
