#!/usr/bin/env bash
# Makes sure that the report's tests have a browser:  get_browser.sh PYTHON
set -uo pipefail
python=$1

has_browser() {
  for name in "${CHROMIUM:-chromium}" chromium-browser google-chrome; do
    command -v "$name" >/dev/null && return
  done
  "$python" -c 'from playwright.sync_api import sync_playwright
with sync_playwright() as playwright: playwright.chromium.launch()' 2>/dev/null
}

from_apt() {
  command -v apt-get >/dev/null &&
    "$@" apt-get update -qq && "$@" apt-get install -y -qq chromium >/dev/null
}

has_browser && exit
# A container usually runs as root, and lacks the libraries that Playwright's own build needs.
[ "$(id -u)" = 0 ] && from_apt && has_browser && exit
"$python" -m playwright install chromium && has_browser && exit
command -v sudo >/dev/null && from_apt sudo && has_browser && exit
echo "The tests need Chromium or Chrome. Install one, or set CHROMIUM to its path." >&2
exit 1
