"""What a detector did to the light: its dark level, gain, noise, saturation and bad pixels."""
