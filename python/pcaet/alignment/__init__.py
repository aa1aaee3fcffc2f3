"""Finding the shifts, angles and optics with which a series was really taken."""
