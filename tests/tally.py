"""Usage: tally.py JUNIT.xml. Prints how many of its tests passed, and how many failed."""
import sys
from xml.etree import ElementTree

cases = ElementTree.parse(sys.argv[1]).iter("testcase")
outcomes = [{child.tag for child in case} for case in cases]
failed = sum(bool(tags & {"failure", "error"}) for tags in outcomes)
print(sum("skipped" not in tags for tags in outcomes) - failed, failed)
