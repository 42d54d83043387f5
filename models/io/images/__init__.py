"""Brain images, with their events, confounds and timing."""
