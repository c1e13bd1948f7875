"""Getting networks: from the Hugging Face hub, a folder, or the user. Only the driver does."""
