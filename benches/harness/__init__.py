"""What the scenarios and the training share: servers, load and measurement."""
