"""From text and files to numbers. Nothing here needs a study."""
