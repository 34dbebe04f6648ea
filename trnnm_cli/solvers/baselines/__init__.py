"""The methods that Yu et al. (2019) compare against."""
