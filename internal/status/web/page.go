//go:build !lite

package web

import (
	_ "embed" // For the page's files.
	"encoding/json"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/tinyipfix/concentrator/internal/ingest/meters"
	"github.com/tinyipfix/concentrator/internal/link"
	"github.com/tinyipfix/concentrator/internal/status"
	"github.com/tinyipfix/concentrator/internal/util/order"
)

var (
	//go:embed assets/index.html
	indexHTML string
	//go:embed assets/page.css
	pageCSS string
	//go:embed assets/page.js
	pageJS string
	//go:embed assets/icon.svg
	iconSVG string
)

var files = map[string]struct{ kind, text string }{
	"/":         {"text/html; charset=utf-8", indexHTML},
	"/page.css": {"text/css; charset=utf-8", pageCSS},
	"/page.js":  {"text/javascript; charset=utf-8", pageJS},
	"/icon.svg": {"image/svg+xml", iconSVG},
}

const (
	maxShownMeters   = 240
	maxShownChildren = 100
	maxShownProblems = 20
)

// pageData is what the page asks for every few seconds. It is private to the page.
type pageData struct {
	Status status.Status `json:"status"`
	// These are the full counts, because the lists in Status are truncated.
	Children int `json:"children"`
	Problems int `json:"problems"`

	Failing bool                `json:"failing"`
	Lost    uint64              `json:"lost"`
	Meters  meters.SearchResult `json:"survey"`
	Backlog chart               `json:"backlog"`
}

func (s *Server) pageData(query url.Values) (code int, kind string, body []byte) {
	current := s.node.Status()
	limit, _ := strconv.Atoi(query.Get("limit")) // Without a limit, no meters are shown.
	span, _ := strconv.Atoi(query.Get("span"))
	search := meters.Search{Text: query.Get("text"), Silent: query.Has("silent"), Limit: min(limit, maxShownMeters)}
	data := pageData{
		Children: len(current.Children), Problems: len(current.Problems), Failing: current.Failing,
		Meters:  s.node.SearchMeters(search),
		Backlog: s.history.chart(span),
	}
	data.Lost = status.Faults(current.Dropped)
	for _, u := range current.Upstreams {
		data.Lost += u.Evicted
	}
	order.Stable(current.Children, func(a, b link.ChildStatus) int { return strings.Compare(a.Name, b.Name) })
	current.Children = current.Children[:min(data.Children, maxShownChildren)]
	current.Problems = current.Problems[:min(data.Problems, maxShownProblems)]
	current.Conflicts = nil
	data.Status = current
	body, err := json.Marshal(data)
	if err != nil {
		return http.StatusInternalServerError, plainText, []byte(err.Error())
	}
	return http.StatusOK, "application/json", body
}
