package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var (
	markdownFence   = regexp.MustCompile("(?ms)^```.*?^```")
	markdownCode    = regexp.MustCompile("`[^`\n]*`")
	markdownLink    = regexp.MustCompile(`\]\(([^)\s]+)[^)]*\)`)
	markdownHeading = regexp.MustCompile(`(?m)^#+ +(.*\S)`)
	urlScheme       = regexp.MustCompile(`^[a-z]+:`)
	notInAnchor     = regexp.MustCompile(`[^\pL\pN _-]`)
)

func TestTheManualsLinksResolve(t *testing.T) {
	pages, err := filepath.Glob(inCheckout("docs", "*.md"))
	require.NoError(t, err)
	require.NotEmpty(t, pages)
	pages = append(pages, inCheckout("README.md"), inCheckout("CONTRIBUTING.md"))
	for _, page := range pages {
		for _, link := range relativeLinks(t, page) {
			path, anchor, _ := strings.Cut(link, "#")
			target := page
			if path != "" {
				target = filepath.Join(filepath.Dir(page), path)
			}
			_, err := os.Stat(target)
			assert.NoError(t, err, "%s links to %s", page, link)
			if err == nil && anchor != "" {
				assert.Contains(t, headingAnchors(t, target), anchor, "%s links to %s", page, link)
			}
		}
	}
}

// readProse returns a page without its fenced code, where a # begins a comment and not a heading.
func readProse(t *testing.T, page string) string {
	return markdownFence.ReplaceAllString(readText(t, page), "")
}

// relativeLinks lists the targets of a page's links and images, other than those on the web.
func relativeLinks(t *testing.T, page string) (links []string) {
	prose := markdownCode.ReplaceAllString(readProse(t, page), "")
	for _, match := range markdownLink.FindAllStringSubmatch(prose, -1) {
		if !urlScheme.MatchString(match[1]) {
			links = append(links, match[1])
		}
	}
	return links
}

// headingAnchors lists the anchors that GitHub gives a page's headings. It numbers a heading that is repeated.
func headingAnchors(t *testing.T, page string) (anchors []string) {
	seen := map[string]int{}
	for _, match := range markdownHeading.FindAllStringSubmatch(readProse(t, page), -1) {
		words := notInAnchor.ReplaceAllString(strings.ToLower(match[1]), "")
		anchor := strings.ReplaceAll(words, " ", "-")
		repeats := seen[anchor]
		seen[anchor]++
		if repeats > 0 {
			anchor = fmt.Sprintf("%s-%d", anchor, repeats)
		}
		anchors = append(anchors, anchor)
	}
	return anchors
}
