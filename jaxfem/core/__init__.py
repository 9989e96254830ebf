"""What every package shares: errors, content digests, staging and small dense algebra."""
