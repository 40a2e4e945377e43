"""What release 1 stored, brought up to date. Nothing else depends on its model."""
