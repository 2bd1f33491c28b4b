"""Normal equations and Gauss-Newton blocks of the weighted problem, when entries are missing."""
