"""Questions to ask of a fitted emulator."""
