"""Let the control clusters' own changes stand for the error of a few treated ones."""
