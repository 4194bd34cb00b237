// Package console serves the web console: static files that ask the API, and their user's radio, for all that they show.
//
// The page starts in assets/main.js, whose first comment lists the modules.
package console

import (
	"embed"
	"encoding/json"
	"fmt"
	"io/fs"
	"net/http"
	"net/url"
	"regexp"
	"strings"
)

//go:embed assets
var assets embed.FS

// policy allows no script or style but our own files, and no text to become HTML. The page may ask any node.
// The verb is for the origin of the map's tiles.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'%s; media-src blob:; " +
	"connect-src http: https: ws: wss:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

// Tiles is an operator's own server of map tiles. With the zero value, the map has no background.
type Tiles struct {
	// URL has {z}, {x} and {y}, which number tiles in the Web Mercator projection.
	URL         string `json:"url"`
	Attribution string `json:"attribution"`
	origin      string
}

// hostSource is what a Content-Security-Policy can name (CSP 3, 2.3.1).
var hostSource = regexp.MustCompile(`^https?://[A-Za-z0-9.-]+(:[0-9]+)?$`)

// ParseTiles takes "" for none.
func ParseTiles(template, attribution string) (Tiles, error) {
	if template == "" {
		return Tiles{}, nil
	}
	u, err := url.Parse(template)
	hasPlaces := strings.Contains(template, "{z}") && strings.Contains(template, "{x}") && strings.Contains(template, "{y}")
	if err != nil || !hasPlaces || u.User != nil || !hostSource.MatchString(u.Scheme+"://"+u.Host) {
		return Tiles{}, fmt.Errorf("%q is not a URL like https://tiles.example.org/{z}/{x}/{y}.png", template)
	}
	return Tiles{URL: template, Attribution: attribution, origin: " " + u.Scheme + "://" + u.Host}, nil
}

// Handler serves the page at /, and its files under /console/. positions serves the WebSocket of the page's radio.
func Handler(tiles Tiles, positions http.Handler) http.Handler {
	files, _ := fs.Sub(assets, "assets") // The name is valid.
	policy := fmt.Sprintf(policy, tiles.origin)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", policy)
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Referrer-Policy", "no-referrer")
		w.Header().Set("Cache-Control", "no-cache")
		switch r.URL.Path {
		case "/console/":
			http.Redirect(w, r, "/", http.StatusFound)
		case "/console/position":
			positions.ServeHTTP(w, r)
		case "/console/tiles.json":
			w.Header().Set("Content-Type", "application/json")
			_ = json.NewEncoder(w).Encode(tiles) // It fails only if the client has gone.
		default:
			http.ServeFileFS(w, r, files, strings.TrimPrefix(r.URL.Path, "/console"))
		}
	})
}
