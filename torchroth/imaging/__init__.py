"""From a picture to oriented boundary points."""
