"""Images and labels as users keep them. Only `batches` needs torch."""
