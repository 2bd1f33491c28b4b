"""The tensor behind a few contractions: dense or chunked, complete or with missing entries."""
