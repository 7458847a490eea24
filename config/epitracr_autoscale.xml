<?xml version="1.0" encoding="UTF-8"?>
<!-- epitracr makes float images, and Gadgetron scales each by itself, as its epi.xml does. Not for time series. -->
<configuration>
  <version>2</version>
  <readers>
    <!-- Unlike the core reader, this one decodes compressed lines. -->
    <reader><dll>gadgetron_mricore</dll><classname>GadgetIsmrmrdAcquisitionMessageReader</classname></reader>
    <reader><dll>gadgetron_core_readers</dll><classname>WaveformReader</classname></reader>
  </readers>
  <writers>
    <writer><dll>gadgetron_core_writers</dll><classname>ImageWriter</classname></writer>
  </writers>
  <stream>
    <external name="epitracr">
      <execute type="python" name="epitracr.gadget" target="reconstruct"/>
      <configuration>
        <!-- Any setting that `epitracr config` lists. -->
        <property name="correction.method" value="tracr"/>
        <!-- AutoScale makes integer pixels wrap round. -->
        <property name="output.dtype" value="float32"/>
      </configuration>
    </external>
    <gadget><dll>gadgetron_mricore</dll><classname>AutoScaleGadget</classname></gadget>
    <gadget><dll>gadgetron_mricore</dll><classname>FloatToUShortGadget</classname></gadget>
  </stream>
</configuration>
