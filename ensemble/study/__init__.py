"""The study that users write: its validation and its template."""
