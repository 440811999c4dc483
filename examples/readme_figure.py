"""Run the README's first example and save its picture. Run it from the top of the repository."""

from pathlib import Path

exec(Path("README.md").read_text(encoding="utf-8").split("```python")[1].split("```")[0])
Path("return_periods.png").replace("docs/return_periods.png")
