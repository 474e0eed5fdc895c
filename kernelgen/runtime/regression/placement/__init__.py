"""Where sources lie: round the samples, in their holes, or in sheets beside a survey. It is geometry alone."""
