"""What every public function does on the way in."""

from daskjl.checks import strict_keywords

public = strict_keywords
