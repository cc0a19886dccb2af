package broker

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestAnIDInProcessIsReplacedOnlyWhenThatLasts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var ids replacementIDs
		for range 2 {
			again := ids.replace("a", errIDInProcess)
			if again || ids.current("a") != "a" {
				t.Fatalf("replaced by %q while the stream may still store it", ids.current("a"))
			}
			time.Sleep(inProcessTime / 2)
		}
		// The others of the batch do not each wait again.
		for _, id := range []string{"a", "b"} {
			again := ids.replace(id, errIDInProcess)
			if !again || ids.current(id) != id+"-1" {
				t.Errorf("%s goes as %q, again: %v", id, ids.current(id), again)
			}
		}
		ids.keepOnly([]Message{{ID: "b"}})
		if ids.current("a") != "a" || ids.current("b") != "b-1" {
			t.Errorf("kept %v, want only b", ids.byOriginal)
		}
	})
}
