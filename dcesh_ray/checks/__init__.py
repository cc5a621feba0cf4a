"""Every `LostChangeWarning`."""
