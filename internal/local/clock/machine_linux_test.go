package clock

import (
	"testing"

	"golang.org/x/sys/unix"
)

func TestTimeDaemonsAreRecognised(t *testing.T) {
	const pll, unsync, nano, limit = unix.STA_PLL, unix.STA_UNSYNC, unix.STA_NANO, 16_000_000
	for name, c := range map[string]struct {
		timex unix.Timex
		want  bool
	}{
		"no daemon":                          {unix.Timex{Status: unsync, Maxerror: limit}, false},
		"timesyncd":                          {unix.Timex{Status: pll | nano, Maxerror: 500, Offset: 81234}, true},
		"timesyncd after its step":           {unix.Timex{Status: nano}, true},
		"timesyncd a day without server":     {unix.Timex{Status: pll | nano | unsync, Maxerror: limit}, false},
		"BusyBox":                            {unix.Timex{Status: pll | unsync, Maxerror: limit, Offset: -412}, true},
		"BusyBox, then set by hand":          {unix.Timex{Status: pll | unsync, Maxerror: limit}, false},
		"chrony with rtcsync":                {unix.Timex{Maxerror: 31000}, true},
		"chrony without rtcsync":             {unix.Timex{Status: unsync, Maxerror: 31000}, true},
		"ntpd before its first answer":       {unix.Timex{Status: pll | unsync, Maxerror: 516, Esterror: 16}, false},
		"ntpd 4.2.6 before its first answer": {unix.Timex{Status: pll, Maxerror: 516, Esterror: 16}, false},
		"ntpd":                               {unix.Timex{Status: pll | nano, Maxerror: 31000, Esterror: 16, Offset: 5120}, true},
	} {
		state := unix.TIME_OK
		if c.timex.Status&unsync != 0 {
			state = unix.TIME_ERROR
		}
		if got := synchronised(state, &c.timex); got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}
